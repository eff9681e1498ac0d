from studies.command_line import main

raise SystemExit(main())
