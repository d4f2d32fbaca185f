import type { Argv } from 'yargs';
import { Machine } from '../../agent/images/machine.js';
import { stage } from '../../agent/images/stage.js';
import type { GlobalFlags } from './context.js';

export function initramfsCommands(parser: Argv<GlobalFlags>): void {
  parser.command('initramfs', false, (group) =>
    group
      .command(
        'stage <destdir>',
        false,
        (command) => command.positional('destdir', { type: 'string', demandOption: true }),
        (flags) => stage(new Machine(), flags.destdir),
      )
      .demandCommand(1, 'name a command'),
  );
}
