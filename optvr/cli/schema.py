"""`optvr schema`."""

import json

import click

from optvr.spec.model import json_schema


@click.command("schema")
def command() -> None:
    """Print the JSON Schema of a spec file, for completion and checks in an editor."""
    click.echo(json.dumps(json_schema(), indent=2))
