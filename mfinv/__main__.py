from mfinv.cli import main

raise SystemExit(main())
