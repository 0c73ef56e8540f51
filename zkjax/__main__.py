from zkjax.cli.main import main

main()
