"""Recordings and maps taken through the core: for the estimators and for the nodes."""
