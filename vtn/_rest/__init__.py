"""Typed JSON routes, problem documents and OpenAPI."""
