"""A sparse population, or one of many parameters: closed forms, and each spread in turn."""
