import pytest
from click.testing import CliRunner

from rwjax.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run `rwjax ARGUMENTS` in an empty folder, with `scenario` saved as mine.toml."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, scenario=None):
        if scenario is not None:
            (tmp_path / "mine.toml").write_bytes(scenario if isinstance(scenario, bytes) else scenario.encode())
        return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)

    return run
