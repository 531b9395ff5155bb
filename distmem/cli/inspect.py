"""Commands that look at a store."""

import json
from typing import Any

import click

import distmem
from distmem.cli import options
from distmem.cli.terminal import run, working


@click.command()
@click.argument("store")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def info(store: str, as_json: bool) -> None:
    """Describe a store and its polytope."""
    with working({}):
        facts = distmem.open(store).run("info")
    click.echo(json.dumps(facts, indent=2) if as_json else str(facts))


@click.command()
@click.argument("store")
@options.cluster
def verify(store: str, **given: Any) -> None:
    """Check every file of a store against its checksum."""
    summary = run(store, [], given)
    click.echo(f"{store} is intact: {summary['files']:,} files checked")
