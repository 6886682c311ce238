from tests.modelling.conftest import cli, table  # noqa: F401
