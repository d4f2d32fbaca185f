import { writeFileSync } from 'node:fs';
import { beforeAll, expect, it } from 'vitest';
import { describeNeeding } from '../support/needs.js';
import { makeHolders } from '../support/node.js';
import { executable } from '../support/processes.js';
import { startTestServer } from '../support/server.js';
import { nodeCommands } from '../support/site.js';

const block = (kind, text) =>
  new RegExp(`-- Begin ${kind} --[^]*?-- End ${kind} --`).exec(text)[0].replaceAll('\r\n', '\r');

describeNeeding(['script'], 'at a terminal, kbmadm', () => {
  let node;

  function atTerminal(args) {
    const session = node.start(['script', '-qec', `${executable('kbmadm')} ${args}`, '/dev/null'], {
      input: null,
    });
    return {
      ...session,
      answer: (prompt, text) => session.waitFor(prompt).then(() => session.child.stdin.write(text)),
    };
  }

  beforeAll(async () => {
    const server = await startTestServer();
    node = nodeCommands(server.env);
    await Promise.all(['holder', 'first', 'second'].map((name) => node.newCardFile(name)));
    makeHolders().keyFiles(node.folder);
    const setUp = atTerminal('card setup-holder --card virtual:holder --name on-card');
    await setUp.answer(/a new PIN/, 'zq7wx9\r');
    await setUp.answer(/PIN again/, 'zq7wx9\r');
    const { stdout } = await setUp.finished;
    expect(stdout).not.toContain('zq7wx9');
    writeFileSync(node.path('holder.json'), stdout.slice(stdout.indexOf('{')));
    const holders = '--holder holder.json --holder a=holder-1.pem --holder b=holder-2.pem';
    await server.addConfiguration(
      (await node.succeed(`kbmadm template create --required 2 ${holders}`)).stdout,
    );
    await node.succeed('kbmadm enroll file:key --card virtual:first');
  });

  it('never prints the raw key', async () => {
    const { code, stdout } = await atTerminal('unlock file:key --print-key --card virtual:first').finished;
    expect([code, stdout]).toEqual([1, expect.stringContaining('never written to a terminal')]);
  });

  it('takes a typed command, pasted messages, a hidden PIN and an answer', async () => {
    const recovery = atTerminal('recover file:key --card virtual:second');
    await recovery.answer(/give up/, 'key holder-2.pem\r');
    const holder = atTerminal('respond --card virtual:holder');
    await holder.answer(/Paste the challenge/, block('challenge for on-card', recovery.output()));
    await holder.answer(/Enter the PIN/, 'zq7wx9\r');
    await holder.answer(/y\/N/, 'y\r');
    const { stdout } = await holder.finished;
    expect(stdout).not.toContain('zq7wx9');
    await recovery.answer(/1 more needed/, block('response', stdout));
    expect(await recovery.finished).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('Recovery is complete'),
    });
    expect(recovery.output()).not.toContain('Not taken');
  });

  it('does nothing when the answer is no', async () => {
    const reset = atTerminal('card reset --card virtual:second');
    await reset.answer(/Erase every PIV key/, '\r');
    expect((await reset.finished).code).toBe(1);
    await node.succeed('kbmadm unlock file:key --check --card virtual:second');
  });
});
