from tests.data.conftest import assert_same, build, data

__all__ = ["assert_same", "build", "data"]
