import pytest

from gpy_mufi.tables import read_table


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file, by default for the input x, the fidelity h and the output y."""

    def read(content, **options):
        path = tmp_path / "runs.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **{"inputs": "x", "fidelities": "h", "outputs": "y", **options})

    return read
