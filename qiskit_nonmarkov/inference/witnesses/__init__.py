"""Tests for memory and for drift that assume no model."""
