"""`optvr schema`."""

import json

import click

from optvr.spec import experiment_file, model


@click.command("schema")
@click.option("--experiment", is_flag=True, help="That of an experiment file instead.")
def command(experiment: bool) -> None:
    """Print the JSON Schema of a spec file, for completion and checks in an editor."""
    click.echo(json.dumps((experiment_file if experiment else model).json_schema(), indent=2))
