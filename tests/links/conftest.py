import pytest

import jaxpur as jp


@pytest.fixture
def read(tmp_path):
    """Write a file, and another for `imag`, and read the link."""

    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    def read(content, file="state.mat", imag=None, **options):
        return jp.read_link(write(file, content), imag=imag and write("other", imag), **options)

    return read
