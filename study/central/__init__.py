"""The central solve: the whole dispatch as one problem, from the data of every LC."""
