"""The one reading of a column, which frames, files and engines all obey.

`kinds` is the table of types. A column of text takes its type from its distinct values: `measures`
reads those that may be numbers, and `labels` those that name things. A back end only has to find
the distinct values, and to apply the reading that it gets back.
"""
