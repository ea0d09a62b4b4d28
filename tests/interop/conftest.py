import pytest


@pytest.fixture(scope="module", autouse=True)
def _no_c_compiler():
    """PyTensor would spend most of these tests compiling C to fold constants."""
    try:
        import pytensor
    except ImportError:
        yield
    else:
        with pytensor.config.change_flags(cxx=""):
            yield
