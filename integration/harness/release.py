"""The released slimfn, out of this repository's history."""

import io
import subprocess
import tarfile

from integration.harness.folders import REPOSITORY
from integration.harness.requirements import require_command, unavailable

FORMATS = {3: "d29c766"}  # each released format, and the commit that writes it


def released(version, folder):
    """The environment in which the `slimfn` command is that release's."""
    command = [require_command("git"), "archive", FORMATS[version], "agent", "fdk", "slimfaas_client"]
    result = subprocess.run(command, cwd=REPOSITORY, capture_output=True)
    if result.returncode:
        unavailable(f"this clone lacks the commit {FORMATS[version]}")
    with tarfile.open(fileobj=io.BytesIO(result.stdout)) as tar:
        tar.extractall(folder, filter="data")
    return {"PYTHONPATH": str(folder)}
