from studies.app.command_line import main

raise SystemExit(main())
