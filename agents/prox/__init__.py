"""The proximal step of a device: the choice of its solver, and the parts that several kinds of device share."""
