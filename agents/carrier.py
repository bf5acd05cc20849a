"""The text that marks a broken limit among the warnings of a replay."""

BREACH = "following its plan breaks a limit"
