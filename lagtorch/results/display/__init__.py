"""Leaderboards for people to read: in a terminal, in Markdown and in LaTeX."""

from lagtorch.results.display.ranked import render

__all__ = ["render"]
