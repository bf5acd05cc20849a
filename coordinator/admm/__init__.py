"""The mathematics of ADMM, which knows no clock and no messages. driver.py maps the paper's equations to it."""
