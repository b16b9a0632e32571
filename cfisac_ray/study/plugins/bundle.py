"""Until the actors' set-up names `PluginFolder` itself."""

from cfisac_ray.study.plugins.folder import PluginFolder

Bundle = PluginFolder
