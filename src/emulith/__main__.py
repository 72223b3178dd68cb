"""`python -m emulith` is the `emulith` command."""

from emulith._cli import main

if __name__ == "__main__":
    main()
