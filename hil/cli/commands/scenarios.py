import tomllib

import click

from hil.cli.options import Output, json_option


@click.command("scenarios")
@click.argument("name", required=False)
@json_option
def command(name: str | None, as_json: bool) -> None:
    """List the built-in scenarios, or print one to start from."""
    from ground.scenario import built_in_names, built_in_text

    output = Output(as_json=as_json)
    if name is not None:
        output.show(tomllib.loads(built_in_text(name)), lambda _: built_in_text(name).rstrip())
        return
    listed = {name: tomllib.loads(built_in_text(name)).get("description", "") for name in built_in_names()}
    output.show(listed, lambda _: "\n".join(f"{name:<20}{description}" for name, description in listed.items()))
