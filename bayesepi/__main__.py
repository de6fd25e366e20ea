"""`python -m bayesepi` is the command line."""

from bayesepi.cli import main

if __name__ == "__main__":
    main()
