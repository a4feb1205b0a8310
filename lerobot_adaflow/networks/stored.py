"""Where a batch holds a camera's stored features, in place of its pictures."""


def features_key(camera: str) -> str:
    return f"observation.stored.features.{camera}"


def maker_key(camera: str) -> str:
    """The fingerprint of the encoder that made them."""
    return f"observation.stored.made_by.{camera}"
