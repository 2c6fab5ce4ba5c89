import warnings

import pytest

import dafilter as da


@pytest.fixture
def analysed(cli):
    """Analyse case.toml into out. It returns what was said, which is nothing if all went well."""

    def run(*flags):
        with warnings.catch_warnings():
            warnings.simplefilter("always", da.DafilterWarning)  # the command prints them
            return cli("analyse", "case.toml", "-q", "-o", "out", "--overwrite", *flags)[2]

    return run
