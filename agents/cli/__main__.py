"""`python -m agents.cli` is `clustered-mdp`."""

from agents.cli import main

if __name__ == "__main__":
    main()
