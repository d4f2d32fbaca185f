import { runProgram } from '../shared/run.js';
import { attachCommand, caCommand, createCommand, usbCommand } from './commands.js';

await runProgram('kbm-vcard', (parser) =>
  [createCommand, attachCommand, usbCommand, caCommand]
    .reduce((defined, add) => add(defined), parser)
    .usage(
      '$0 <command>\n\nA virtual YubiKey for tests and demonstrations. Its file holds its secrets in the clear.',
    )
    .example('$0 create card.json', 'Make a card')
    .example('kbmadm --card virtual:card.json provision', 'Use it without pcscd')
    .demandCommand(1, 'name a command'),
);
