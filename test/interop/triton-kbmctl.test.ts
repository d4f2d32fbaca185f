import { createPrivateKey } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { configurationIds } from '../../src/protocol/identifiers.js';
import { jsonLines, kbmctlFor } from '../support/kbmctl.js';
import { describeNeeding, interopData } from '../support/needs.js';
import { scratchFolder } from '../support/scratch.js';
import { startTestServer } from '../support/server.js';

describeNeeding(['interop-data'], "the recorded commands of Triton's kbmctl, in order", async () => {
  const { keys, exchanges, commands } = JSON.parse(
    readFileSync(interopData('triton-exchanges.json'), 'utf8'),
  );
  // Left out: its version, and `pivtoken add -`, which crashed.
  const recorded = commands.filter(
    ({ client, name }) => client === 'kbmctl' && !/--version|pivtoken add -$/.test(name),
  );
  const bodyOf = ({ exchanges: [first] }) => exchanges.find(({ id }) => id === first).request.body;
  const templateOf = (command) => JSON.parse(bodyOf(command)).template;
  const ids = recorded
    .filter(({ name }) => name.includes('recovery add'))
    .map((command) => configurationIds(Buffer.from(templateOf(command), 'base64')));
  const cwd = scratchFolder();
  const server = await startTestServer({ operatorKey: createPrivateKey(keys.admin.privatePem) });
  writeFileSync(server.operatorKeyFile, keys.admin.privatePem);
  const { run } = kbmctlFor(server);

  const withoutTimes = (text) => text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (time) => 'T'.repeat(time.length));

  /** The original's output, but for what we do differently on purpose. */
  const corrected = (text) =>
    ids
      .reduce((result, { uuid, tritonUuid }) => result.replaceAll(tritonUuid, uuid), withoutTimes(text))
      .replace('successfuly', 'successfully')
      // It counted a token that it made when a registration was repeated.
      .replace(/ 3( +active)/, ' 2$1');

  it.each(recorded)('$name', async (command) => {
    const args = command.name.split(' ').slice(1);
    const input = args[1] !== 'add' ? '' : args[0] === 'recovery' ? templateOf(command) : bodyOf(command);
    if (input) writeFileSync(join(cwd, args.at(-1)), input);
    const { code, stdout, stderr } = await run(args, { cwd, input });

    const [line, prefix, errorCode] = /^(kbmctl .*: error )\((\w+)\).*/m.exec(command.stderr) ?? [];
    // The original fails a second cancel. Here every command may be repeated.
    if (args[1] === 'cancel' && line) {
      expect([code, stdout, stderr]).toEqual([0, 'done\n', expect.stringContaining('Nothing changed')]);
      return;
    }
    expect(code, stderr).toBe(errorCode === 'Usage' ? 2 : command.exit);
    if (line) {
      // Refusals are in our own words, and the specification has no InvalidParameters.
      const opening = `${prefix}(${errorCode.replace('InvalidParameters', 'InvalidArgument')}): `;
      const expected = ['Usage', 'ResourceNotFound'].includes(errorCode) ? `${line}\n` : opening;
      expect(stderr.slice(0, expected.length)).toBe(expected);
    } else if (args.includes('-j')) {
      const fields = jsonLines(command.stdout).map((row) =>
        Object.keys(row).filter((name) => name !== 'pin'),
      );
      expect(jsonLines(stdout).map(Object.keys)).toEqual(
        fields.map((names) => expect.arrayContaining(names)),
      );
    } else {
      // `get` goes on to further fields.
      const ours = args[1] === 'get' ? stdout.slice(0, command.stdout.length) : stdout;
      expect(withoutTimes(ours)).toBe(corrected(command.stdout));
    }
  });
});
