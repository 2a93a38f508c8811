"""Turns a claims table into claims, attaches them to the policies, and allows for late reports."""
