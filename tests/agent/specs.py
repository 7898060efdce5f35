"""The one place where these tests build a function's spec."""

from pathlib import Path

import yaml

from agent.functions.func_yaml import NO_APP_FILE, parse_function
from agent.functions.yaml_document import Document


def make_spec(**func_yaml):
    """The spec of a function named `f` whose func.yaml has these keys."""

    def refuse(warning):
        raise AssertionError(warning)

    document = Document(Path("func.yaml"), yaml.safe_dump(func_yaml))
    return parse_function(document, NO_APP_FILE, Path("/functions/f"), refuse)
