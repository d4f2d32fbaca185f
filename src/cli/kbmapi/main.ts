import type { Argv } from 'yargs';
import { reportError, runProgram } from '../shared/run.js';
import { certCommand } from './cert.js';
import { initCommand } from './init.js';
import { operatorCommand } from './operator.js';
import { serveCommand } from './serve.js';
import { backupCommand, restoreCommand, rotateCommand } from './storage.js';

await runProgram('kbmapi', (parser) => {
  parser.usage("$0 <command>\n\nThe server that keeps cards' PINs and recovery tokens.");
  for (const add of [
    initCommand,
    serveCommand,
    certCommand,
    backupCommand,
    restoreCommand,
    rotateCommand,
    operatorCommand,
  ])
    add(parser);
  return parser
    .demandCommand(1, 'a command is needed')
    .recommendCommands()
    .example('$0 init --dir /var/lib/kbmapi --name kbm.example.com', 'Set up a server')
    .example('$0 serve --dir /var/lib/kbmapi', 'Run it');
});
