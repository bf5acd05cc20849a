"""Shipped cases, fault files and studies."""

from pathlib import Path

FOLDER = Path(__file__).parent
