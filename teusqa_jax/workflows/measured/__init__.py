"""From measured raw data or images to maps, with a judgement of the fit."""
