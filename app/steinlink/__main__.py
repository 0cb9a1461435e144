from steinlink.cli.main import main

main()
