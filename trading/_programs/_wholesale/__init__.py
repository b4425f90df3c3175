"""The two-settlement market, run live.

open ──gate──> clearing ──> cleared ──a dispatch before each interval──> settled
"""
