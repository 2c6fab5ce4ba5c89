"""`python -m dafilter` is the `dafilter` command."""

from dafilter._cli.main import program

if __name__ == "__main__":
    program()
