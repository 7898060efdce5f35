"""What `import fdk` does and does not do, seen from a fresh interpreter."""

import subprocess
import sys

import agent
from fdk import version


def output_of(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_importing_loads_little_and_configures_nothing():
    code = """
import sys
before, hooks, stdout = set(sys.modules), list(sys.meta_path), sys.stdout
import fdk.wire
print({"h11", "logging", "json", "typing", "fdk.server", "fdk.context"} & (set(sys.modules) - before))
import fdk.log, fdk.fixtures, logging
print(logging.root.handlers, logging.root.level, sys.meta_path == hooks, sys.stdout is stdout)
"""
    assert output_of(code) == "set()\n[] 30 True True\n"


def test_the_official_names_are_attributes_of_the_package():
    names = (
        "handle start constants.FN_CALL_ID context.InvokeContext customer_code.Function"
        " errors.DispatchException event_handler.event_handle fixtures.setup_fn_call headers.push_header"
        " log.get_logger response.Response runner.handle_request version.VERSION"
    )
    code = f"import fdk, operator; print(all(operator.attrgetter(*{names.split()})(fdk)), hasattr(fdk, 'x'))"
    assert output_of(code) == "True False\n"


def test_the_fdk_has_the_distributions_version():
    assert agent.__version__ == version.VERSION


def test_json_for_one_type_imports_no_other():
    code = """
import sys
from fdk.api.json_values import dumps
others = {"datetime", "decimal", "uuid", "dataclasses", "pydantic", "msgspec"}
print(dumps({1}), others & set(sys.modules))
"""
    assert output_of(code) == "[1] set()\n"
