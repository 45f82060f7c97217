"""Problems of synthesis, whose controllers python-control and AB13MD judge."""
