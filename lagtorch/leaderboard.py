"""`python -m lagtorch.leaderboard`"""

from lagtorch.cli.leaderboard import main

if __name__ == "__main__":
    raise SystemExit(main())
