name: symfd-dask
display_name: symfd
contributions:
  commands:
    - id: symfd-dask.read
      python_name: symfd_dask.viewer.plugin:reader_for
      title: Open an image or a result lazily
    - id: symfd-dask.panel
      python_name: symfd_dask.viewer.panel:Panel
      title: Find edges, ridges and blobs
  readers:
    - command: symfd-dask.read
      accepts_directories: true
      filename_patterns: ["*"]
  widgets:
    - command: symfd-dask.panel
      display_name: Edges, ridges and blobs
