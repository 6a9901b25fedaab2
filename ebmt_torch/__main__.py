from ebmt_torch.cli import main

main()
