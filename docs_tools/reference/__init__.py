"""Writes the reference pages from the code."""

from docs_tools.reference.commands import commands
from docs_tools.reference.python_api import node_api, python_api
from docs_tools.reference.settings import protocol_parameters, scenario_keys

#: The function that gives each page's generated text.
PAGES = {
    "docs/reference-keys.md": scenario_keys,
    "docs/reference-protocols.md": protocol_parameters,
    "docs/reference-commands.md": commands,
    "docs/reference-python.md": python_api,
    "docs/node-api.md": node_api,
}
