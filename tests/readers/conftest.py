import pytest

from tests.readers.reading import read_table


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read it back with `arm` as a label unless told not to."""

    def write_and_read(content, columns=(), labels=("arm",), name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, labels, **options)

    return write_and_read


@pytest.fixture
def column(read):
    """The values that one quoted column `y` is read as."""

    def values(cells, label=False, between=",", **options):
        lines = [f"id{between}y", *(f'{row}{between}"{cell}"' for row, cell in enumerate(cells))]
        return read("\n".join(lines), ["y"], ["y"] * label, **options)["y"].tolist()

    return values
