import type { Argv } from 'yargs';
import { reportError, runProgram } from '../shared/run.js';
import { certCommand } from './cert.js';
import { fingerprintCommand } from './fingerprint.js';
import { initCommand } from './init.js';
import { refuseMisplacedUrls, withoutStrayWords } from './misplaced-urls.js';
import { operatorCommand } from './operator.js';
import { scheduledBackupCommand } from './scheduled-backup.js';
import { serveCommand } from './serve.js';
import { backupCommand, restoreCommand, rotateCommand } from './storage.js';

const words = process.argv.slice(2);

function define(parser: Argv) {
  refuseMisplacedUrls(words);
  parser.usage("$0 <command>\n\nThe server that keeps cards' PINs and recovery tokens.");
  for (const add of [
    initCommand,
    serveCommand,
    fingerprintCommand,
    certCommand,
    backupCommand,
    scheduledBackupCommand,
    restoreCommand,
    rotateCommand,
    operatorCommand,
  ])
    add(parser);
  return parser
    .demandCommand(1, 'a command is needed')
    .example('$0 init --name kbm.example.com', 'Set up a server')
    .example('$0 serve', 'Run it');
}

await runProgram('kbmapi', define, (error) => reportError('kbmapi', withoutStrayWords(error, words)));
