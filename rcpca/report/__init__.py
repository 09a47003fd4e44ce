"""Labelled tables to text, Markdown, HTML and LaTeX."""
