import os

# `.ci/run` sets this. The slow tests then run, and a test that lacks an engine or data fails.
EVERYTHING = os.environ.get("OPTVR_TEST_ALL") == "1"
