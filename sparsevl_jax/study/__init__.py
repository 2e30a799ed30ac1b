"""The paper's study: its experiment, claims and figures."""
