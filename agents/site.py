"""Several devices behind one LC."""

from .device import Device, Model, Stepper


class Site(Device):
    """Power and reserve are the sums over its devices, which are solved jointly."""

    kind = "site"

    def __init__(self, devices: dict[str, Device]) -> None:
        self._devices = devices
        self.size = sum(device.size for device in devices.values())

    def members(self) -> dict[str, Device]:
        return self._devices

    def direct_stepper(self) -> Stepper | None:
        only, *others = self._devices.values()
        return None if others else only.direct_stepper()

    def model(self, base: float) -> Model:
        models = {name: device.model(min(base, device.size)) for name, device in self._devices.items()}
        first, *others = models.values()
        headrooms = [model.headroom for model in models.values() if model.headroom is not None]
        details = {}
        for name, model in models.items():
            details |= {f"{name}/{key}": value for key, value in {"power": model.power, **model.details}.items()}
        return Model(
            sum((model.power for model in others), first.power),
            sum(model.cost for model in models.values()),
            [constraint for model in models.values() for constraint in model.constraints],
            sum(headrooms) if headrooms else None,
            details,
        )
