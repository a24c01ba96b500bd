"""Warnings about a finished fit."""
