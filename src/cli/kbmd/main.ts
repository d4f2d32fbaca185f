import { LOG_LEVELS } from '../../common/log.js';
import { nodeOptions, settingsFrom } from '../shared/node.js';
import { runProgram } from '../shared/run.js';
import { warnOfBareSeconds } from '../shared/slips.js';
import { serveInitramfs } from './initramfs.js';
import { openAndExit, serve } from './serve.js';

await runProgram('kbmd', (base) => {
  // Completion sees no options of a default command.
  const parser = base
    .options(nodeOptions)
    .option('open', {
      type: 'boolean',
      describe:
        'Open the volumes that crypttab does not list; --no-open only keeps them up to date [KBM_OPEN]',
    })
    .option('once', {
      type: 'boolean',
      conflicts: 'open',
      describe: 'Open those volumes and exit, with 1 if any stays closed or none appears',
    })
    .option('initramfs', {
      type: 'boolean',
      conflicts: ['open', 'once'],
      describe: "Only answer an initramfs' passphrase prompts, and never rotate or report [KBM_INITRAMFS]",
    })
    .option('boot-timeout', {
      type: 'string',
      requiresArg: true,
      coerce: (text: string) => warnOfBareSeconds('--boot-timeout', text),
      describe:
        'How long crypttab and --once wait for the card, the server and the volumes: 2m by default, 0 for ever [KBM_BOOT_TIMEOUT]',
    })
    .option('log-level', {
      type: 'string',
      choices: LOG_LEVELS,
      describe: 'info by default [KBM_LOG_LEVEL]',
    })
    .example('$0 --url https://kbmapi.example.com --ca /etc/kbm/ca.pem', '');
  // yargs would go on to the default command after printing the script.
  if (process.argv[2] === 'completion') return parser.strict(false);
  return parser.command(
    '$0',
    "Open the node's volumes, and keep them sealed to the holders that the server wants",
    (command) => command,
    async (flags) => {
      const { open, initramfs, 'boot-timeout': bootTimeout, 'log-level': logLevel } = flags;
      const settings = await settingsFrom(flags, { open, initramfs, bootTimeout, logLevel });
      if (flags.once) await openAndExit(settings);
      else await (settings.initramfs ? serveInitramfs : serve)(settings);
    },
  );
});
