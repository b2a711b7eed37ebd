"""`python -m lagtorch` is the command `lagtorch`."""

from lagtorch.cli.main import run

if __name__ == "__main__":
    run()
