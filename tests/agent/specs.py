"""The one place where these tests build a function's spec."""

from pathlib import Path

import yaml

from agent.functions.func_yaml import app_named, parse_function
from agent.functions.yaml_document import Document


def make_spec(**func_yaml):
    """The spec of a function named `f` whose func.yaml has these keys."""

    def refuse(warning):
        raise AssertionError(warning)

    document = Document(Path("func.yaml"), yaml.safe_dump(func_yaml))
    return parse_function(document, app_named("default"), Path("/functions/f"), refuse)
