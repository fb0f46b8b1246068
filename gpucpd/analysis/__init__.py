"""Judging and plotting a fit."""
