name: dgm-tomo
display_name: dgm-tomo
contributions:
  commands:
    - id: dgm-tomo.panel
      title: Reconstruct a CT scan
      python_name: dgm_tomo.plugins._napari_panel:Panel
  widgets:
    - command: dgm-tomo.panel
      display_name: Reconstruct a CT scan
