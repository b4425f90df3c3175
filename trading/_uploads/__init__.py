"""Uploads: one spreadsheet that brings a portfolio, and one file that brings its meter history."""
